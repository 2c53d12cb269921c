"""Particles that run until they rest, in any dimension."""
