"""Finite elements: assembly, subdomain by subdomain."""
