"""The closure as a function x → (loss, gradient), over all ranks."""
