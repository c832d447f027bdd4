"""The one reading of a model: its log-density as blocks of rows.

    log f(θ, x) = Σ_blocks Σ_rows termᵢ(ηᵢ),   where each predictor η = Σₖ wₖ(θ) Aₖ [x; 1]

x is whichever parameters a route means to treat as coefficients or effects, and θ is the rest. Each
Aₖ is dense, a gather or sparse. Priors are blocks too, and so is any term in θ alone.
"""
