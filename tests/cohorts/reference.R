# Prints reference.json. Run it by way of studies.py, which writes the tables.
suppressMessages(library(survey))
found <- c()
keep <- function(name, fit, values = coef(fit), se = SE(fit)) {
  listed <- function(x) paste(sprintf("%.12g", unlist(x)), collapse = ", ")
  found[name] <<- sprintf(' "%s": {"coef": [%s], "se": [%s]}', name, listed(values), listed(se))
}
tight <- glm.control(epsilon = 1e-13, maxit = 50)
drawn <- function(d) d[d$drawn == "True", ]

d <- read.csv("wheeze.csv")
design <- svydesign(~id, probs = ~pi, data = drawn(d))
keep("gee", svyglm(resp ~ age + smoke, design, family = quasibinomial, control = tight))
keep("visits by age", svyby(~resp, ~age, design, svymean))
keep("late visits", svyglm(resp ~ smoke, subset(design, age >= 0), family = quasibinomial, control = tight))

d <- read.csv("infections.csv")
design <- svydesign(~id, probs = ~pi, data = drawn(d))
keep("recurrent", svycoxph(Surv(tstart, tstop, status) ~ treat + age + enum, design))
fit <- coxph(Surv(tstart, tstop, status) ~ treat + age + enum, drawn(d), weights = 1 / pi)
curve <- summary(survfit(fit, data.frame(treat = "placebo", age = 10, enum = 1)), times = c(100, 250))
keep("recurrent risk", values = 1 - curve$surv, se = curve$std.err)
design <- svydesign(~center, weights = ~w, data = d)
keep("recurrent survey", svycoxph(Surv(tstart, tstop, status) ~ treat + age + enum, design))

d <- read.csv("nhanes.csv")
d$cluster <- d$stratum * 10 + d$psu
d$first <- 1 / d$mec_weight
d$taken <- d$drawn == "True"
whole <- svydesign(~cluster, strata = ~stratum, weights = ~mec_weight, data = d)
keep("survey", svyglm(hba1c ~ bmi + age + female, whole))
keep("survey total", svytotal(~obese, whole))
keep("survey jackknife", svyglm(hba1c ~ bmi + age + female, as.svrepdesign(whole, "JKn", mse = TRUE)))
keep("survey by", svyby(~obese, ~ethnicity, whole, svymean))
design <- svydesign(~cluster, strata = ~stratum, weights = ~I(mec_weight / pi), data = drawn(d))
keep("poisson", svyglm(hba1c ~ bmi + age + female, design))
keep("poisson subset", svyglm(hba1c ~ bmi + age + female, subset(design, ethnicity == 4)))
design <- twophase(list(~cluster, ~1), list(~stratum, ~old), list(~first, NULL), subset = ~taken, data = d)
keep("stratified", svyglm(hba1c ~ bmi + age + female, design))
raked <- calibrate(svydesign(~1, weights = ~I(mec_weight / pi), data = drawn(d)), ~bmi_self + age,
                   colSums(model.matrix(~bmi_self + age, d) * d$mec_weight), calfun = "raking", epsilon = 1e-12)
keep("raked", svyglm(hba1c ~ bmi + age + female, raked))
cat("{\n", paste(found, collapse = ",\n"), "\n}\n", sep = "")
