# One experiment as a KubeRay job: kubectl apply -f cluster/ray-job.yaml
# This file has never been run, nor checked against KubeRay's schema.
#
# It needs the image of the Dockerfile, a ReadWriteMany claim named fl-energy with the readings in data/, and a token:
#   kubectl create secret generic fl-energy-token --from-literal=token=$(openssl rand -hex 32)
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: fl-energy
spec:
  entrypoint: fl-energy run experiments/pv-strategies.yaml --data /shared/data --out /shared/run --address auto
  shutdownAfterJobFinishes: true
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      containers:
        - name: submitter
          image: fl-energy
          env: &token
            - {name: RAY_AUTH_MODE, value: token}
            - name: RAY_AUTH_TOKEN
              valueFrom: {secretKeyRef: {name: fl-energy-token, key: token}}
  rayClusterSpec:
    rayVersion: 2.55.1
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template: &pod
        spec:
          securityContext: {fsGroup: 1000}
          containers:
            - name: ray
              image: fl-energy
              env: *token
              resources:
                limits: {cpu: "2", memory: 4Gi}
              volumeMounts: [{name: shared, mountPath: /shared}]
          volumes:
            - name: shared
              persistentVolumeClaim: {claimName: fl-energy}
    workerGroupSpecs:
      - groupName: clients
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template: *pod
