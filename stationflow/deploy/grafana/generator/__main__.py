from stationflow.deploy.grafana.generator.shipped import FOLDER, generate

files = generate()
for stale in FOLDER.glob("dashboards/*.json"):
    stale.unlink()
for name, text in files.items():
    (FOLDER / name).write_text(text, encoding="utf-8")
print(f"Wrote {len(files)} files to {FOLDER}")
