# Writes values.json: random networks, and what ergm and tergm count on them for each line of formulas.txt.
# Run it in this folder: Rscript make.R
suppressMessages(library(tergm))
set.seed(1)
n <- 16
first <- 7  # the size of the first mode
nodes <- list(
  sex = sample(rep(c("F", "M"), c(9, 7))),
  group = sample(rep(c("a", "b", "c"), c(5, 3, 8))),
  grade = sample(rep(c(2, 3, 5, 9), c(3, 7, 2, 4))),
  age = sample(12:25, n, replace = TRUE),
  size = round(rexp(n) + 0.1, 2)
)
nodes$adult <- nodes$age >= 18
distance <- as.matrix(round(dist(runif(n)), 2))

draw <- function(directed, density) {
  y <- matrix(rbinom(n * n, 1, density), n) * (1 - diag(n))
  if (directed) y else y * upper.tri(y) + t(y * upper.tri(y))
}
between <- outer(1:n <= first, 1:n <= first, "!=")
waves <- list(
  undirected = list(draw(FALSE, 0.35)),
  directed = list(draw(TRUE, 0.45)),
  two_mode = list(draw(FALSE, 0.45) * between),
  series = replicate(3, draw(TRUE, 0.25), simplify = FALSE)
)

as_network <- function(y, kind) {
  nw <- if (kind == "two_mode") network(y[1:first, -(1:first)], bipartite = first, directed = FALSE)
        else network(y, directed = kind != "undirected")
  for (name in names(nodes)) nw %v% name <- nodes[[name]]
  nw
}
networks <- Map(function(own, kind) {
  each <- lapply(own, as_network, kind)
  if (kind == "series") NetSeries(each) else each[[1]]
}, waves, names(waves))

quoted <- function(x) encodeString(x, quote = '"')
vector <- function(x) paste0("[", paste(if (is.character(x)) quoted(x) else tolower(x), collapse = ", "), "]")
rows <- function(y) paste0("[", paste(apply(y, 1, vector), collapse = ", "), "]")
object <- function(x) paste0("{\n", paste0(quoted(names(x)), ": ", x, collapse = ",\n"), "\n}")

values <- list()
for (line in grep("^(#|$)", readLines("formulas.txt"), value = TRUE, invert = TRUE)) {
  if (startsWith(line, "[")) {
    kinds <- strsplit(gsub("[][]", "", line), " ")[[1]]
    next
  }
  for (kind in kinds) {
    nw <- networks[[kind]]
    # With its cache, ergm 4.12 miscounts shared partners of the type RTP.
    found <- summary(as.formula(paste("nw ~", line)), term.options = list(cache.sp = FALSE))
    values[[kind]][line] <- vector(signif(unname(found), 10))
  }
}

# Terms of btergm and ergm.sign, by what ergm and tergm count on the layers of a signed panel.
signed <- lapply(c(undirected = FALSE, directed = TRUE), function(directed) {
  replicate(2, draw(directed, 0.45) * (1 - 2 * draw(directed, 0.5)), simplify = FALSE)
})
teams <- replicate(2, sample(c("x", "y", "z"), n, replace = TRUE), simplify = FALSE)
others <- Map(function(y, kind) {
  count <- function(ties, formula) {
    nw <- if (is.list(ties)) NetSeries(lapply(ties, as_network, kind)) else as_network(1 * ties, kind)
    if (!is.list(ties)) nw %v% "team" <- teams[[1]]
    unname(summary(as.formula(paste("nw ~", formula), env = list2env(list(nw = nw), parent = parent.frame()))))
  }
  tied <- lapply(y, abs)
  friends <- y[[2]] > 0
  enemies <- y[[2]] < 0
  has_friend <- 1 * (friends %*% friends > 0)
  has_enemy <- 1 * (enemies %*% enemies > 0)
  c(
    "memory('stability')" = n * (n - 1) / (1 + (kind == "undirected")) - count(tied, "Change(~edges)"),
    "memory('autoregression')" = count(tied, "Persist(~edges)"),
    "memory('innovation')" = count(tied, "Form(~edges)") - count(tied[[1]], "edges"),
    "memory('loss')" = count(tied[[1]], "edges") - count(tied, "Persist(~edges)"),
    "delnodematch('team')" = count(tied[[2]], "nodematch('team')"),
    "CF(base='+')" = count(friends, "transitiveties"),
    "CF(base='-')" = count(enemies, "edgecov(has_friend)"),
    "CE(base='+')" = count(friends, "edgecov(has_enemy)"),
    "CE(base='-')" = count(enemies, "transitiveties")
  )
}, signed, names(signed))

writeLines(object(list(
  versions = object(sapply(c("ergm", "tergm"), function(name) quoted(format(packageVersion(name))))),
  first = first,
  nodes = object(sapply(nodes, vector)),
  distance = rows(distance),
  waves = object(sapply(waves, function(own) paste0("[", paste(sapply(own, rows), collapse = ", "), "]"))),
  values = object(sapply(values, object)),
  signed = object(sapply(signed, function(own) paste0("[", paste(sapply(own, rows), collapse = ", "), "]"))),
  teams = paste0("[", paste(sapply(teams, vector), collapse = ", "), "]"),
  others = object(sapply(others, object))
)), "values.json")
