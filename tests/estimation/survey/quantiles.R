# Writes quantiles.csv (R survey's svyquantile on cohort.csv) for tests/models/test_quantiles.py.
# Run in this folder: Rscript quantiles.R. The committed file comes from survey 4.1.1.
suppressMessages(library(survey))
cohort <- read.csv("cohort.csv")
cohort$size <- ave(cohort$z, cohort$stratum, FUN = length)
plain <- svydesign(~1, strata = ~stratum, fpc = ~size, data = cohort[cohort$stratified == 1, ])
margins <- ~ z * case + group
raked <- calibrate(plain, margins, colSums(model.matrix(margins, cohort)), calfun = "raking")

answers <- function(name, design) {
  found <- svyquantile(~ x + level, design, c(0.1, 0.25, 0.5, 0.75, 0.9))
  data.frame(name, coef = unname(coef(found)), se = signif(unname(SE(found)), 6))
}
cohort$psu <- (seq_len(nrow(cohort)) - 1) %/% 20
clustered <- svydesign(~psu, strata = ~I(psu %% 3), weights = ~cost, data = cohort)
groups <- svyby(~x, ~group, subset(clustered, z > -1), svyquantile, quantiles = 0.3)
groups <- data.frame(name = "groups", coef = unname(coef(groups)), se = signif(unname(SE(groups)), 6))
every <- rbind(answers("ipw", plain), answers("raking", raked), groups)
write.csv(every, "quantiles.csv", row.names = FALSE, quote = FALSE)
