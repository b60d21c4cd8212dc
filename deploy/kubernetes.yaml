# Untried. One job now, and one each night, on a volume claim named clearstack-data that holds nightly.toml.
apiVersion: v1
kind: List
items:
  - apiVersion: batch/v1
    kind: Job
    metadata: {name: clearstack-once}
    spec: &job
      backoffLimit: 3  # a new pod goes on from the finished tiles
      template:
        spec:
          restartPolicy: Never
          securityContext: {runAsNonRoot: true, fsGroup: 1000}
          containers:
            - name: clearstack
              image: clearstack  # as pushed to your own registry
              imagePullPolicy: Never
              command: [clearstack, run, /data/nightly.toml, --json]
              resources:
                limits: {cpu: "8", memory: 6Gi}
              volumeMounts: [{name: data, mountPath: /data}]
          volumes: [{name: data, persistentVolumeClaim: {claimName: clearstack-data}}]
  - apiVersion: batch/v1
    kind: CronJob
    metadata: {name: clearstack-nightly}
    spec:
      schedule: "0 2 * * *"
      concurrencyPolicy: Forbid
      jobTemplate: {spec: *job}
