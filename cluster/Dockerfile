# The image for ray-job.yaml. From the repository's root: docker build -f cluster/Dockerfile -t fl-energy:0.1.0 .
# This file has never been built.
FROM python:3.11-slim

# KubeRay's probes call wget, and LightGBM needs OpenMP.
RUN apt-get update && apt-get install -y --no-install-recommends wget libgomp1 && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md /source/
COPY fl_energy /source/fl_energy
RUN pip install --no-cache-dir torch==2.13.0 --index-url https://download.pytorch.org/whl/cpu \
    && pip install --no-cache-dir -c /source/constraints.txt '/source[pretrained]'

RUN useradd --create-home --uid 1000 forecaster
USER 1000
WORKDIR /home/forecaster
COPY experiments experiments
COPY tuning tuning
# Without this file, Ray's dashboard asks the cloud metadata addresses where it runs.
RUN echo '{}' > ray_bootstrap_config.yaml
ENV RAY_USAGE_STATS_ENABLED=0
