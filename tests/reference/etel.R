# Makes etel.txt with R's gmm 1.7: the ETEL estimate of a mean and a standard deviation from four moments.
library(gmm)
i <- 1:150
x <- 1 + 2 * qnorm((i * 0.6180339887) %% 1) + 0.5 * sin(i^2)
moments <- function(theta, x) {
  e <- x - theta[1]
  cbind(e, e^2 - theta[2]^2, e^3, e^4 - 3 * theta[2]^4)
}
fit <- gel(moments, x, c(1, 2), type = "ETEL", control = list(reltol = 1e-15, maxit = 5000), tol_lam = 1e-13)
write(format(coef(fit), digits = 10), "etel.txt")
