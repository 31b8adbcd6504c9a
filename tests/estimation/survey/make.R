# Writes cohort.csv (synthetic) and answers.csv (R survey's estimates) for test_survey.py.
# Run in this folder: Rscript make.R. The committed files come from survey 4.1.1.
suppressMessages(library(survey))
set.seed(1)

N <- 1200
z <- round(rnorm(N), 2)
x <- round(0.8 * z + 0.6 * rnorm(N), 2)
group <- sample(c("a", "b", "c"), N, TRUE, c(0.5, 0.3, 0.2))
exposure <- round(runif(N, 1, 3), 1)
failure <- rexp(N, 0.1 * exp(0.5 * x + 0.3 * (group == "b")))
cohort <- data.frame(
  z, x, group, exposure,
  marker = rbinom(N, 1, plogis(2 * z)),
  case = rbinom(N, 1, plogis(-1 + x + 0.5 * (group == "b"))),
  level = round(1 + x + 0.5 * z + rnorm(N), 2),
  count = rpois(N, exposure * exp(0.3 * x)),
  cost = round(rgamma(N, 4, 4 / exp(0.4 * x)), 3),
  time = ceiling(pmin(failure, 8) * 4) / 4,
  event = as.integer(failure < 8)
)
cohort$stratum <- 2 * cohort$case + (z > 0)
chosen <- unlist(Map(sample, split(1:N, cohort$stratum), c(120, 130, 80, 170)))
cohort$stratified <- as.integer(1:N %in% chosen)
cohort$pi <- round(pmin(1, 0.25 + 0.3 * cohort$case + 0.15 * abs(z)), 2)
cohort$poisson <- rbinom(N, 1, cohort$pi)
write.csv(cohort, "cohort.csv", row.names = FALSE, quote = FALSE)

answers <- NULL
keep <- function(name, estimate) {
  row <- data.frame(name, coef = unname(coef(estimate)), se = as.vector(SE(estimate)))
  answers <<- rbind(answers, row)
}
tight <- glm.control(epsilon = 1e-14, maxit = 100)
logistic <- function(design, formula = case ~ x + group) {
  do.call(svyglm, list(formula, design, family = quasibinomial(), control = tight))
}
hazards <- function(design) svycoxph(Surv(time, event) ~ x + group, design)
stratified <- function(data) {
  twophase(list(~1, ~1), list(NULL, ~stratum), subset = ~ I(stratified == 1), data = data)
}
calibrated <- function(design, formula, calfun = "raking", ...) {
  calibrate(design, phase = 2, formula, calfun = calfun, epsilon = 1e-11, ...)
}

design <- stratified(cohort)
keep("binomial", logistic(design))
keep("gaussian", svyglm(level ~ x + z, design))
keep("poisson", svyglm(count ~ x + offset(log(exposure)), design,
                       family = quasipoisson(), control = tight))
keep("gamma", svyglm(cost ~ x, design, family = Gamma("log"), control = tight))
keep("cox", hazards(design))

margins <- ~ z * case + group
keep("linear", logistic(calibrated(design, margins, "linear")))
keep("raking", logistic(calibrated(design, margins)))
keep("logit", logistic(calibrated(design, margins, "logit", bounds = c(0.7, 1.4))))
keep("poststratified", logistic(calibrated(design, ~group, "linear")))
keep("cox raking", hazards(calibrated(design, ~ z * event + time)))

independent <- twophase(list(~1, ~1), probs = list(NULL, ~pi), subset = ~ I(poisson == 1),
                        data = cohort, method = "approx")
keep("independent", logistic(independent))

# Generalized raking, step by step: impute, fit to everyone, rake on the influence functions.
raked_on <- function(influence) {
  colnames(influence) <- paste0("h", seq_len(ncol(influence)))
  calibrated(stratified(cbind(cohort, N * influence)), reformulate(colnames(influence)))
}
logistic_influence <- function(formula, data) {
  everyone <- glm(formula, quasibinomial(), data, control = tight)
  (model.matrix(everyone) * resid(everyone, "response")) %*% summary(everyone)$cov.unscaled
}
predicted <- function(imputation) as.vector(predict(imputation, cohort, type = "response"))

imputed <- transform(cohort, x = predicted(svyglm(x ~ z + case, design)))
keep("imputed", logistic(raked_on(logistic_influence(case ~ x + group, imputed))))
imputed <- transform(cohort, x = predicted(svyglm(x ~ z + event, design)))
everyone <- coxph(Surv(time, event) ~ x + group, imputed, eps = 1e-11)
keep("cox imputed", hazards(raked_on(resid(everyone, "dfbeta"))))
imputed <- transform(cohort, marker = predicted(logistic(design, marker ~ z + case)))
keep("imputed binary", logistic(raked_on(logistic_influence(case ~ marker, imputed)), case ~ marker))
keep("imputed outcome",
     logistic(raked_on(logistic_influence(marker ~ group, imputed)), marker ~ group))

# With the cohort as a finite population, survey reports the phase-2 variance alone.
cohort$size <- ave(z, cohort$stratum, FUN = length)
finite <- svydesign(~1, strata = ~stratum, fpc = ~size, data = cohort[chosen, ])
totals <- colSums(model.matrix(margins, cohort))
keep("total", svytotal(~ x + level, finite))
keep("mean", svymean(~group, finite))
keep("regression total", svytotal(~ x + level, calibrate(finite, margins, totals)))
jackknife <- as.svrepdesign(finite, "JKn", mse = TRUE)
keep("jackknife", logistic(calibrate(jackknife, margins, totals, calfun = "raking",
                                     epsilon = 1e-11, compress = FALSE)))
drawn <- cohort[cohort$poisson == 1, ]
keep("independent total",
     svytotal(~level, svydesign(~1, probs = ~pi, pps = poisson_sampling(drawn$pi), data = drawn)))

answers[-1] <- signif(answers[-1], 11)
write.csv(answers, "answers.csv", row.names = FALSE, quote = FALSE)
