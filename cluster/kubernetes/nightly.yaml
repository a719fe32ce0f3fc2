# The nightly job, on the threads of one pod. Set the image, the volume claim and the folder, then:
#   kubectl apply -f cluster/kubernetes/nightly.yaml
# To use a Dask cluster that mounts the same claim, add --scheduler=ADDRESS to the arguments.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: bigrank-nightly
spec:
  schedule: "0 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # A pod that was killed goes on where it was. Bad input and a refused model need a person.
      backoffLimit: 3
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {operator: In, values: [2, 3]}
      template:
        spec:
          restartPolicy: Never
          # Time to save a checkpoint after SIGTERM.
          terminationGracePeriodSeconds: 120
          securityContext: {runAsNonRoot: true, fsGroup: 1000}
          containers:
            - name: nightly
              image: bigrank:0.1.0
              args: [python, /src/cluster/nightly.py, /data/ratings]
              resources:
                limits: {cpu: "8", memory: 16Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: bigrank-data}
