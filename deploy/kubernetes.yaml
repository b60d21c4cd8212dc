# Untried. One job now, and one each night, on a volume claim named clearstack-data that holds nightly.toml.
apiVersion: v1
kind: List
items:
  - apiVersion: batch/v1
    kind: Job
    metadata: {name: clearstack-once}
    spec: &job
      backoffLimit: 3  # a new pod goes on from the finished tiles
      podFailurePolicy:
        rules:
          # An eviction is no fault of the job, so it does not count as a try.
          - action: Ignore
            onPodConditions: [{type: DisruptionTarget, status: "True"}]
          # A mistake in the job file (2), or bad inputs among good ones (3), would only fail again.
          - action: FailJob
            onExitCodes: {containerName: clearstack, operator: In, values: [2, 3]}
      template:
        spec:
          restartPolicy: Never
          terminationGracePeriodSeconds: 120  # to stop the tiles at work, and give up the output's lock
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            # Give the owner of the data, who must be able to write the volume. The image works for any.
            runAsUser: 1000
            runAsGroup: 1000
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: clearstack
              image: clearstack:0.2.0  # as pushed to your own registry
              imagePullPolicy: IfNotPresent
              command: [clearstack, run, /data/nightly.toml, --log, /data/nightly.jsonl]
              securityContext:
                readOnlyRootFilesystem: true
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              # The run takes its cores from the limit. Keep the job file's `memory` below the limit.
              resources:
                requests: {cpu: "8", memory: 6Gi}
                limits: {cpu: "8", memory: 6Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
                - {name: tmp, mountPath: /tmp}
          volumes:
            - {name: data, persistentVolumeClaim: {claimName: clearstack-data}}
            - {name: tmp, emptyDir: {}}
  - apiVersion: batch/v1
    kind: CronJob
    metadata: {name: clearstack-nightly}
    spec:
      schedule: "0 2 * * *"
      concurrencyPolicy: Forbid
      jobTemplate: {spec: *job}
