# Writes cox_entry_reference.csv. Run in this folder: Rscript cox_entry_reference.R
library(survey)
set.seed(2)
n <- 150
d <- data.frame(x = round(rnorm(n), 2), z = round(rnorm(n), 2), site = sample(c("a", "b", "c"), n, TRUE),
                sex = rbinom(n, 1, 0.5), entry = sample(0:6, n, TRUE))
d$time <- d$entry + ceiling(5 * rexp(n, exp(0.6 * d$x + (d$site == "a"))))
d$event <- rbinom(n, 1, 0.4)
d$drawn <- as.integer(d$event == 1 | seq_len(n) %% 2 == 0)
design <- twophase(list(~1, ~1), strata = list(NULL, ~event), subset = ~I(drawn == 1), data = d)
d$w <- 1 / ave(d$drawn, d$event)
models <- list(entry = Surv(entry, time, event) ~ x + z, strata = Surv(time, event) ~ x + z + strata(site),
               both = Surv(entry, time, event) ~ x + z + strata(site, sex))
exact <- coxph.control(eps = 1e-12, toler.chol = 1e-14)
for (name in names(models)) {
  fit <- svycoxph(models[[name]], design, control = exact)
  d[[paste0("fit.", name)]] <- c(signif(c(coef(fit), SE(fit)), 10), rep(NA, n - 4))
  d[[paste0("h.", name)]] <- signif(residuals(coxph(models[[name]], d, control = exact), "dfbeta")[, 1], 8)
  weighted <- coxph(models[[name]], d[d$drawn == 1, ], weights = w, control = exact, model = TRUE)
  curve <- survfit(weighted, data.frame(x = 1, z = -0.5, site = "b", sex = 1))
  survival <- summary(curve, times = c(3, 6.5, 12))$surv
  d[[paste0("survival.", name)]] <- c(signif(survival, 10), rep(NA, n - 3))
}
d$w <- NULL
write.csv(d, "cox_entry_reference.csv", row.names = FALSE, quote = FALSE, na = "")
