# Writes panel.txt: standard errors of a pooled regression on an unbalanced panel, from R's sandwich and plm packages.
library(sandwich)
library(plm)
d <- expand.grid(year = 1991:2015, firm = 1:30)
row <- seq_len(nrow(d))
d$x <- sin(row^2) + cos(d$firm^2) + sin(d$year / 2)
d$y <- 1 + d$x / 2 + cos(row^1.5) + sin(d$firm^3) + cos(d$year^2)
d <- d[row %% 7 != 0 & d$year > 1990 + d$firm %% 4, ]
fit <- lm(y ~ x, d)
pooled <- plm(y ~ x, d, index = c("firm", "year"), model = "pooling")
errors <- function(v) sqrt(diag(v))
rows <- rbind(
  two_way = errors(vcovCL(fit, cluster = ~ firm + year, type = "HC0", cadjust = FALSE)),
  two_way_debiased = errors(vcovCL(fit, cluster = ~ firm + year, type = "HC0", cadjust = TRUE)),
  driscoll_kraay = errors(vcovSCC(pooled, type = "HC0", maxlag = 3))
)
colnames(rows) <- c("constant", "slope")
write.table(rows, "panel.txt")
