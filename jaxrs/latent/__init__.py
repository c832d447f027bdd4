"""Models whose effects are normal under the prior, and reach the rows through linear predictors."""
