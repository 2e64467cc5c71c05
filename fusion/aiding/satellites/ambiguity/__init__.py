"""Integer ambiguity resolution by LAMBDA and by the particle filter, and the choice between them."""
