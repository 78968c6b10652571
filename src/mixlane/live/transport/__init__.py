"""How the messages of the protocol and the CAMs leave a vehicle, and when."""
