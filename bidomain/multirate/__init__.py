"""The parts of the scheme `multirate`: tiles that choose their own steps, and an elliptic solve now and then."""
