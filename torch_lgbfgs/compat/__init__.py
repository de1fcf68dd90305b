"""What only the interface of torch.optim.LBFGS needs: its counts and limits, its lr, and its mini-batches."""
