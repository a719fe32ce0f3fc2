# A fit under the Dask operator. Set the image, the volume claim and the fit's arguments, then:
#   kubectl apply -f cluster/kubernetes/job.yaml
# The operator removes the cluster when the fit ends. To resume, delete the job and apply it again.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: bigrank
spec:
  job:
    spec:
      restartPolicy: Never
      # Time to save a checkpoint after SIGTERM.
      terminationGracePeriodSeconds: 120
      securityContext: &user
        runAsNonRoot: true
        fsGroup: 1000
      containers:
        - name: fit
          image: &image bigrank:0.1.0
          args:
            - bigrank
            - fit
            - /data/ratings.zarr
            - --rank=20
            - --output=/data/ratings.model.zarr
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
            - --resume
          env:
            # The operator starts all pods at once, and nodes may have to pull the image first.
            - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
              value: 10 minutes
            - name: DASK_BIGRANK__WORKER_TIMEOUT
              value: 10 minutes
          resources:
            limits: {cpu: "4", memory: 16Gi}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
      # A ReadWriteMany claim. With s3:// paths, drop it and give the fit and the workers the keys.
      volumes: &volumes
        - name: data
          persistentVolumeClaim: {claimName: bigrank-data}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          securityContext: *user
          containers:
            - name: worker
              image: *image
              # Dask takes its threads and its memory limit from the container's limits.
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --no-dashboard]
              resources:
                limits: {cpu: "8", memory: 16Gi}
              volumeMounts: *mounts
          volumes: *volumes
      scheduler:
        spec:
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --no-dashboard]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
              resources:
                limits: {cpu: "1", memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: bigrank
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
---
# Whoever reaches Dask's ports can run code, so only this job's pods and the operator may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: bigrank
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: bigrank}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: bigrank}
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
