"""The ServerApp: the survey, the round loop and scoring."""
