# Writes families_reference.csv. Run in this folder: Rscript families_reference.R
suppressMessages({library(survey); library(MASS)})
d <- read.csv("../estimation/survey/cohort.csv")
d$grade <- cut(d$level, c(-Inf, 0, 1, 2.5, Inf), ordered_result = TRUE)
d$tried <- d$count + ceiling(d$exposure)
# svyolr takes no two-phase design. Over both phases, Poisson sampling has this variance times (n - 1) / n.
design <- svydesign(~1, probs = ~pi, data = d[d$poisson == 1, ])
exact <- glm.control(epsilon = 1e-12)
d$psu <- (seq_len(nrow(d)) - 1) %/% 20
clustered <- svydesign(~psu, strata = ~I(psu %% 3), weights = ~cost, data = d)
olr <- function(method, on = design) svyolr(grade ~ x + group, on, method = method, control = list(reltol = 1e-14, maxit = 1000))
fits <- list(
  logit = olr("logistic"), probit = olr("probit"), clustered = olr("logistic", clustered),
  trials = svyglm(cbind(count, tried - count) ~ x + group, design, family = quasibinomial(), control = exact),
  fixed = svyglm(count ~ x + group, design, family = negative.binomial(2), control = exact)
)
rows <- lapply(names(fits), function(name) {
  data.frame(name, coef = signif(coef(fits[[name]]), 8), se = signif(sqrt(diag(vcov(fits[[name]]))), 8))
})
write.csv(do.call(rbind, rows), "families_reference.csv", row.names = FALSE, quote = FALSE)
