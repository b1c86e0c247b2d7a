"""`ibfem validate`: published cases and closed forms, each stated and run as a user would."""
