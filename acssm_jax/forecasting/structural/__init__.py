"""The default table model: a bank of Kalman filters, which a small network weighs and corrects.

Nothing here imports JAX, so a small table is answered before JAX would have loaded.
"""
