# Rscript fit.R > fitted.tsv, with the package sandwich. The cohort is simulated.
cohort <- read.delim("cohort.tsv")
rows <- lapply(c("thalamus", "load"), function(name) {
  fit <- lm(reformulate(c("age", "sex", "site", "icv", "edss"), name), cohort)
  test <- coef(summary(fit))["edss", ]
  error <- sqrt(sandwich::vcovHC(fit, type = "HC2")["edss", "edss"])
  data.frame(
    structure = name, n = nobs(fit), slope_mm3 = test[[1]], t = test[[1]] / error,
    partial_r = test[[3]] / sqrt(test[[3]]^2 + df.residual(fit))
  )
})
write.table(do.call(rbind, rows), quote = FALSE, sep = "\t", row.names = FALSE)
