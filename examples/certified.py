"""Could the search have missed a peak? Here it does, and the proof does not."""

import jax

import jaxrs
from models.classic import spike

key, model = jax.random.key(0), spike(width=1e-9)  # a tenth of the mass is in a spike at 6
for certify in (False, True):
    envelope = jaxrs.fit_envelope(key, model, certify=certify)
    theta = jaxrs.draw(key, envelope, 200_000)["theta"]
    print(f"{envelope.guarantee}: P(theta > 5) = {(theta > 5).mean():.2f}")

low, high = envelope.certificate.log_evidence
print(f"the log evidence is between {low:.4f} and {high:.4f}")
