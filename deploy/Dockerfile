# Build from the repository's root. BASE may be any image with Python 3.11 or later and its venv.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY models models
COPY service service
# The optional secret is a pip.conf, for a package mirror.
RUN --mount=type=secret,id=pip_conf,target=/etc/pip.conf \
    python3 -m venv /opt/linkadapt \
    && /opt/linkadapt/bin/pip install --no-cache-dir --constraint constraints.txt . \
    && /opt/linkadapt/bin/pip uninstall --yes pip setuptools \
    && find /opt/linkadapt -type d -name tests -prune -exec rm -r {} +

FROM ${BASE}
COPY --from=build /opt/linkadapt /opt/linkadapt
COPY deploy/container/healthcheck /opt/linkadapt/bin/
# The kernels are compiled for one level of processor, so that the image starts warm on any host.
ARG CPU=x86-64-v3
ENV PATH=/opt/linkadapt/bin:$PATH \
    NUMBA_CPU_NAME=${CPU} \
    NUMBA_CPU_FEATURES="" \
    PYTHONDONTWRITEBYTECODE=1 \
    ORT_DISABLE_TELEMETRY=1 \
    LINKADAPT_LISTEN=[::]:50051 \
    LINKADAPT_METRICS_LISTEN=[::]:9464 \
    LINKADAPT_ALLOW_PLAINTEXT_METRICS=true
RUN python -m compileall -q /opt/linkadapt/lib/*/site-packages/linkadapt \
    && python -m linkadapt.server.warm_up \
    && chmod -R a+rX /opt/linkadapt/lib/*/site-packages/linkadapt/__pycache__
USER 65532:65532
EXPOSE 50051 9464
HEALTHCHECK --interval=10s --timeout=3s --start-period=15s CMD ["healthcheck"]
ENTRYPOINT ["linkadapt"]
CMD ["serve"]
