# Two images, chosen with --target: `cpu` and `cuda`. See docs/install.md.
# They share one install step, since a builder without BuildKit runs every stage above its target.
FROM python:3.11-slim-bookworm AS install
# The usual build of torch brings its own CUDA libraries, and the driver comes from the host. TORCH_INDEX names the
# index of another build. BUILD, `cpu` or `cuda`, is the kind that it must turn out to be.
ARG TORCH_INDEX
ARG BUILD
RUN if [ "$BUILD" = cpu ]; then : "${TORCH_INDEX:?Set it to the address of the PyTorch index of CPU builds}"; fi
WORKDIR /source
COPY . .
RUN python -m venv /opt/flare \
    && /opt/flare/bin/pip install --no-cache-dir ${TORCH_INDEX:+--extra-index-url "$TORCH_INDEX"} \
        --constraint constraints.txt . \
    && found=$(/opt/flare/bin/python -c "import torch; print('cuda' if torch.version.cuda else 'cpu')") \
    && if [ "${BUILD:-$found}" != "$found" ]; then echo "TORCH_INDEX has no $BUILD build of torch." >&2; exit 1; fi

FROM python:3.11-slim-bookworm AS cpu
RUN useradd --uid 1000 --create-home --home-dir /work flare
COPY --from=install /opt/flare /opt/flare
# With the home in the mounted folder, the caches outlive a container, and any --user can write them.
ENV PATH=/opt/flare/bin:$PATH HOME=/work USER=flare
WORKDIR /work
USER 1000
ENTRYPOINT ["flare"]
CMD ["--help"]

FROM cpu AS cuda
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
