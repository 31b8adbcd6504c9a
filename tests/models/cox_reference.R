# Writes cox_reference.csv. Run in this folder: Rscript cox_reference.R
library(survival)
set.seed(1)
n <- 60
d <- data.frame(x = round(rnorm(n), 2), group = sample(c("a", "b", "c"), n, TRUE),
                shift = round(runif(n), 2), w = round(runif(n, 0.5, 4), 1))
d$time <- ceiling(4 * rexp(n, exp(0.6 * d$x)))
d$status <- 1 + rbinom(n, 1, 0.7)
fit <- coxph(Surv(time, status == 2) ~ x + group + offset(shift), d, weights = w, ties = "efron",
             control = coxph.control(eps = 1e-12, toler.chol = 1e-14))
influence <- residuals(fit, "dfbeta", weighted = FALSE)
write.csv(cbind(d, h = signif(influence, 10), coef = c(coef(fit), rep(NA, n - 3))),
          "cox_reference.csv", row.names = FALSE, quote = FALSE, na = "")
