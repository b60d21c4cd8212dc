# Untried. From the project's root: docker build -f deploy/Dockerfile -t clearstack .
FROM python:3.13-slim
COPY pyproject.toml constraints.txt README.md LICENSE /source/
COPY pipeline /source/pipeline
COPY storage /source/storage
COPY tasks /source/tasks
RUN pip install --no-cache-dir --constraint /source/constraints.txt '/source[s3,raw]' \
    && rm -r /source && useradd --create-home --uid 1000 clearstack
ENV OPENBLAS_NUM_THREADS=1 OPENCV_FOR_THREADS_NUM=1
USER 1000
WORKDIR /data
CMD ["clearstack", "--help"]
