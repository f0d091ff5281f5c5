# Writes hac.txt: long-run covariances and a linear GMM fit from R's gmm and sandwich packages.
library(gmm)
t <- 1:120
z <- cbind(sin(t), cos(t^2), sin(t / 3) + cos(5 * t^1.5))
u <- as.numeric(stats::filter(sin(t^2 / 7), 0.5, method = "recursive"))
x <- as.numeric(z %*% c(1, 0.5, 0.8)) + u
y <- 1 + 2 * x + u * (1 + z[, 1]^2)
rows <- NULL
for (kernel in c("Bartlett", "Parzen", "Quadratic Spectral")) for (prewhite in 0:1) {
  fit <- gmm(y ~ x, z, type = "iterative", kernel = kernel, bw = 5, prewhite = prewhite, crit = 1e-12, itermax = 500, tol = 0)
  rows <- rbind(rows, data.frame(
    kernel, prewhite, a = coef(fit)[1], b = coef(fit)[2],
    se_a = sqrt(vcov(fit)[1, 1]), se_b = sqrt(vcov(fit)[2, 2]), j = specTest(fit)$test[1]
  ))
}
write.table(rows, "hac.txt", row.names = FALSE)
