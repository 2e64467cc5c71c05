"""The navigation messages as the satellites send them, which several makers pass on."""
