# Forecasts of R's `forecast` package: Rscript peers.R METHOD HORIZON SEASONS FILE
# FILE has one series a line, comma-separated. Each gives one line of output as soon as it is done:
# the point forecasts, then the standard deviations that the 95% interval implies (all NA on failure).
suppressMessages(library(forecast))

args <- commandArgs(trailingOnly = TRUE)
method <- args[1]
horizon <- as.integer(args[2])
seasons <- as.numeric(strsplit(args[3], ",")[[1]])

fit <- function(y) {
  switch(method,
    ets = ets(ts(y, frequency = seasons)),
    auto.arima = auto.arima(ts(y, frequency = seasons)),
    tbats = tbats(msts(y, seasonal.periods = seasons), use.parallel = FALSE)
  )
}

moments <- function(y) {
  set.seed(0)
  result <- forecast(fit(y), h = horizon, level = 95)
  c(as.numeric(result$mean), as.numeric(result$upper - result$lower) / (2 * qnorm(0.975)))
}

for (line in readLines(args[4])) {
  y <- as.numeric(strsplit(line, ",")[[1]])
  row <- tryCatch(suppressWarnings(moments(y)), error = function(e) {
    message(method, " failed: ", conditionMessage(e))
    rep(NA_real_, 2 * horizon)
  })
  cat(sprintf("%.17g", row), "\n")
  flush(stdout())
}
