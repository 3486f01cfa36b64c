# Rscript fit.R > fitted.tsv. The trial is simulated. Site E has no `sparse` lesion, and `poisson` is not overdispersed.
trial <- read.delim("trial.tsv")
trial$arm <- relevel(factor(trial$arm), "placebo")
rows <- lapply(c("dispersed", "sparse", "poisson"), function(name) {
  fit <- suppressWarnings(MASS::glm.nb(reformulate(c("arm", "site", "age", "offset(log(years))"), name), trial))
  terms <- c("armhigh", "armlow")
  interval <- exp(confint.default(fit)[terms, ])
  data.frame(
    measure = name, group = c("high", "low"), rate_ratio = exp(coef(fit)[terms]),
    wald_low = interval[, 1], wald_high = interval[, 2]
  )
})
write.table(do.call(rbind, rows), quote = FALSE, sep = "\t", row.names = FALSE)
