# Times lme4's glmer on the toenail data, standard errors included.
# Usage: Rscript toenail.R DATA NODES REPEATS
# Prints the least CPU seconds, -2 log-likelihood, the variance, four estimates and their standard errors.
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
seconds <- numeric(0)
for (run in 0:as.integer(arguments[3])) {
  used <- system.time({
    fit <- glmer(DV ~ TRT * TIME + (1 | ID), data, binomial, nAGQ = as.integer(arguments[2]))
    errors <- sqrt(diag(as.matrix(vcov(fit))))
  })
  if (run > 0) seconds <- c(seconds, used[["user.self"]] + used[["sys.self"]])
}
cat(format(c(min(seconds), -2 * logLik(fit), VarCorr(fit)$ID[1], fixef(fit), errors), digits = 10), "\n")
