"""What a fit says: predictions, draws, log likelihoods and exports."""
