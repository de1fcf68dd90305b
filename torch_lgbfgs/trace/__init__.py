"""Tracing a call of the closure. No other package reads an autograd graph.

closure ── identify ──> Head | Rows | Opaque      once for each objective
           Head    ──> `head/`: its features and the curvature in its logits, chunk by chunk
           Rows    ──> `rows/`: its residuals and their Jacobian, from the graph that `graph` keeps
           any     ──> `hessian`: products with the Hessian, from that graph too
"""
