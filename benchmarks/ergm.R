# Rscript ergm.R TIES NODES DIRECTED FORMULA: fits a model with default controls, and prints its CPU seconds.
args <- commandArgs(trailingOnly = TRUE)
ties <- read.csv(args[1])
nodes <- read.csv(args[2])
is_temporal <- grepl("Form(", args[4], fixed = TRUE)
suppressMessages(library(if (is_temporal) "tergm" else "ergm", character.only = TRUE))

as_network <- function(wave) {
  net <- network.initialize(nrow(nodes), directed = as.logical(args[3]))
  for (name in names(nodes)[-1]) net %v% name <- nodes[[name]]
  net <- add.edges(net, match(wave$source, nodes$id), match(wave$target, nodes$id))
  net %e% "na" <- is.na(wave$sign)
  net
}
waves <- unname(lapply(split(ties, ties$wave), as_network))
net <- if (is_temporal) waves else waves[[1]]
model <- as.formula(paste("net ~", args[4]))

set.seed(1)
cost <- system.time(suppressMessages(if (is_temporal) tergm(model, estimate = "CMLE") else ergm(model)))
cat(cost[["user.self"]] + cost[["sys.self"]])
