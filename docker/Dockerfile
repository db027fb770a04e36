# Two images, chosen with --target: `cpu` and `cuda`. See docs/install.md.
FROM python:3.11-slim-bookworm AS source
RUN python -m venv /opt/flare
WORKDIR /source
COPY . .

FROM source AS install-cpu
ARG TORCH_INDEX
RUN : "${TORCH_INDEX:?Set it to the address of the PyTorch index of CPU builds}" \
    && /opt/flare/bin/pip install --no-cache-dir --extra-index-url "$TORCH_INDEX" --constraint constraints.txt . \
    && /opt/flare/bin/python -c "import sys, torch; sys.exit(torch.version.cuda and 'TORCH_INDEX has no CPU build.')"

# The usual build of torch brings its own CUDA libraries. The driver comes from the host.
FROM source AS install-cuda
RUN /opt/flare/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim-bookworm AS runtime
RUN useradd --uid 1000 --create-home --home-dir /work flare
# With the home in the mounted folder, the caches outlive a container, and any --user can write them.
ENV PATH=/opt/flare/bin:$PATH HOME=/work USER=flare
WORKDIR /work
USER 1000
ENTRYPOINT ["flare"]
CMD ["--help"]

FROM runtime AS cuda
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
COPY --from=install-cuda /opt/flare /opt/flare

FROM runtime AS cpu
COPY --from=install-cpu /opt/flare /opt/flare
