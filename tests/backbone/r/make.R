# Writes records.csv and the ties that R's backbone package finds in it. Last run with backbone 3.0.3.
library(backbone)
set.seed(1)
party <- rep(c(1, -1), 20)
log_odds <- outer(rnorm(40, 0, 0.5), rnorm(150, -1.5, 0.7), "+") + outer(party, rnorm(150, 0, 2.5))
records <- 1 * (runif(length(log_odds)) < plogis(log_odds))
records <- records[, colSums(records) > 0]
save_matrix <- function(x, name) write.table(as.matrix(x), name, sep = ",", row.names = FALSE, col.names = FALSE)
save_matrix(records, "records.csv")
save_matrix(backbone_from_projection(records, model = "sdsm", signed = TRUE, missing_as_zero = TRUE), "ties.csv")
