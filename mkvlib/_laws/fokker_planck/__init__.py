"""The equation's own law on the line or in the plane, by the Fokker-Planck operator."""
