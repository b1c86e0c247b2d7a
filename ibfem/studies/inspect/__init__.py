"""`ibfem inspect`: a mesh measured, drawn and given a scenario."""
