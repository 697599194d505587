FROM python:3.13.15-slim-trixie

# The wheel is the stationflow that ran `init`. Put a format plug-in's wheel beside it.
COPY constraints.txt *.whl /opt/wheels/
RUN pip install --no-cache-dir --constraint /opt/wheels/constraints.txt \
        "$(echo /opt/wheels/stationflow-[0-9]*.whl)[all]" \
    && pip install --no-cache-dir --constraint /opt/wheels/constraints.txt /opt/wheels/*.whl

RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/stationflow stationflow \
    && mkdir /etc/stationflow
USER 10001:10001
ENV PYTHONUNBUFFERED=1
ENTRYPOINT ["stationflow"]
