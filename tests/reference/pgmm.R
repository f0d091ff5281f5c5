# Writes pgmm.csv, an untidy simulated panel, and pgmm.txt: what plm's pgmm gives on it and on the EmplUK data.
library(plm)
set.seed(1)
units <- 150
effect <- rnorm(units)
y <- x <- w <- effect
panel <- NULL
for (year in 1981:2007) {
  noise <- rnorm(units) * (0.5 + (seq_len(units) %% 3) / 2)
  x <- 0.6 * x + 0.3 * effect + 0.3 * noise + rnorm(units)
  w <- 0.3 * w + rnorm(units)
  y <- 0.5 * y + 0.4 * x - 0.3 * w + effect + sin(year) + noise
  if (year > 2000) panel <- rbind(panel, data.frame(firm = seq_len(units), year, round(cbind(y, x, w), 2)))
}
panel$x[sample(nrow(panel), 20)] <- NA
panel$y[sample(nrow(panel), 20)] <- NA
panel <- panel[sample(nrow(panel), 980), ]
write.csv(panel, "pgmm.csv", row.names = FALSE, quote = FALSE)

data("EmplUK")
firms <- cbind(EmplUK[c("firm", "year")], log(EmplUK[c("emp", "wage", "capital", "output")]))
models <- list(
  endogenous = list(y ~ lag(y, 1) + lag(x, 0:1) + w | lag(y, 2:99) + lag(x, 2:3), panel),
  predetermined = list(y ~ lag(y, 1:2) + x + w | lag(y, 2:4) + lag(w, 1:2), panel),
  employment = list(emp ~ lag(emp, 1:2) + lag(wage, 0:1) + capital + lag(output, 0:1) | lag(emp, 2:99), firms),
  system = list(emp ~ lag(emp, 1) + lag(wage, 0:1) + lag(capital, 0:1) | lag(emp, 2:99) + lag(wage, 2:99) + lag(capital, 2:99), firms)
)
designs <- expand.grid(model = names(models), system = 0:1, time_effects = 0:1, collapse = 0:1, steps = 1:2)
rows <- lapply(seq_len(nrow(designs)), function(i) with(designs[i, ], {
  chosen <- models[[as.character(model)]]
  fit <- pgmm(
    chosen[[1]], chosen[[2]], effect = c("individual", "twoways")[time_effects + 1], collapse = collapse == 1,
    model = c("onestep", "twosteps")[steps], transformation = c("d", "ld")[system + 1]
  )
  found <- summary(fit, robust = TRUE, time.dummies = TRUE)
  tests <- lapply(found[c("sargan", "m1", "m2", "wald.coef", if (time_effects) "wald.td")], `[[`, "statistic")
  numbers <- c(ncol(fit$W[[1]]), found$coefficients[, 1:2], unlist(tests))
  paste(c(as.character(model), system, time_effects, collapse, steps, signif(numbers, 8)), collapse = " ")
}))
heading <- "# model, system, time effects, collapse, steps; instruments, estimates, errors, Sargan, AR(1), AR(2), Wald tests"
writeLines(c(heading, unlist(rows)), "pgmm.txt")
