"""The files that `init` writes: a Compose project, systemd units and Grafana's provisioning."""
