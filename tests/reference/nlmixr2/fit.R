# nlmixr2's FOCEI on the two trials in this folder. Run it here: Rscript fit.R
# It writes oral.json and saturable.json. The tests read those, and need no R.
suppressMessages(library(nlmixr2))
rxode2::setRxThreads(1)

oral <- function() {
  ini({
    lCL <- log(3); lV <- log(35); lKA <- log(1.2)
    eta.CL ~ 0.09; eta.V ~ 0.04; eta.KA ~ 0.25
    add_sd <- 0.05; prop_sd <- 0.15
  })
  model({
    CL <- exp(lCL + eta.CL); V <- exp(lV + eta.V); KA <- exp(lKA + eta.KA)
    d/dt(depot) <- -KA * depot
    d/dt(central) <- KA * depot - CL / V * central
    cp <- central / V
    cp ~ add(add_sd) + prop(prop_sd) + combined2()
  })
}

saturable <- function() {
  ini({
    lVMAX <- log(20); lV <- log(30); lKM <- log(4)
    eta.VMAX + eta.V ~ c(0.06, 0.03, 0.05)
    prop_sd <- 0.1
  })
  model({
    VMAX <- exp(lVMAX + eta.VMAX); V <- exp(lV + eta.V); KM <- exp(lKM)
    cp <- central / V
    d/dt(central) <- -VMAX * cp / (KM + cp)
    cp ~ prop(prop_sd)
  })
}

# The objective, and the values under aggdesign's names: typical values on the natural scale, and variances.
summary_of <- function(fit) {
  values <- list()
  for (name in names(fit$theta)) {
    if (endsWith(name, "_sd")) {
      values[[sub("_sd", "_var.cp", name)]] <- fit$theta[[name]]^2
    } else {
      values[[sub("^l", "", name)]] <- exp(fit$theta[[name]])
    }
  }
  random <- sub("eta.", "", rownames(fit$omega))
  values[paste0("iiv_var.", random)] <- diag(fit$omega)
  if (fit$omega[1, 2] != 0) values[[paste("iiv_cov", random[1], random[2], sep = ".")]] <- fit$omega[1, 2]
  list(ofv = fit$objf, values = values)
}

for (name in c("oral", "saturable")) {
  data <- read.csv(paste0(name, ".csv"), na.strings = ".")
  focei <- function(...) {
    control <- foceiControl(
      print = 0, covMethod = "", calcTables = FALSE, sigdig = 7, outerOpt = "bobyqa",
      rxControl = rxode2::rxControl(atol = 1e-10, rtol = 1e-10), ...
    )
    suppressMessages(nlmixr2(get(name), data, "focei", control))
  }
  fixed <- focei(maxOuterIterations = 0)
  record <- list(
    source = sprintf("nlmixr2 %s (nlmixr2est %s), by fit.R", packageVersion("nlmixr2"), packageVersion("nlmixr2est")),
    fixed = c(summary_of(fixed), list(etas = as.list(round(fixed$eta[-1], 5)))),
    optimum = summary_of(focei())
  )
  jsonlite::write_json(record, paste0(name, ".json"), auto_unbox = TRUE, digits = I(8), pretty = TRUE)
}
