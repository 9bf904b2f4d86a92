"""The replica-symmetric (RS) equations, their solver and the asymptotic risk."""
