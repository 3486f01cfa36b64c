# Rscript fit.R > fitted.tsv. The cohort is simulated.
cohort <- read.delim("cohort.tsv")
rows <- lapply(c("thalamus", "load"), function(name) {
  fit <- lm(reformulate(c("age", "sex", "site", "icv", "edss"), name), cohort)
  test <- coef(summary(fit))["edss", ]
  interval <- confint(fit)["edss", ]
  data.frame(
    structure = name, n = nobs(fit), slope_mm3 = test[[1]], ci_low_mm3 = interval[[1]], ci_high_mm3 = interval[[2]],
    t = test[[3]], df = df.residual(fit), p = test[[4]]
  )
})
write.table(do.call(rbind, rows), quote = FALSE, sep = "\t", row.names = FALSE)
