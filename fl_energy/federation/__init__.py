"""The Flower ServerApp and ClientApp, the round loop and the schemes."""
