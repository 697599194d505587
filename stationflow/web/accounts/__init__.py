"""Users, their sessions, and the gate through which every request passes."""
