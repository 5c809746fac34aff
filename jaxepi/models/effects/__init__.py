"""What each parameter and policy can change, so that none is accepted and then ignored."""
