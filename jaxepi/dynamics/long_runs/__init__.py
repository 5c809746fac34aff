"""What long runs show: forcing, Lyapunov exponents and global stability."""
