# One experiment as a KubeRay job: kubectl apply -f cluster/ray-job.yaml
# This file was read against KubeRay's source, but has never been run.
#
# It needs KubeRay 1.6 or later, the image of the Dockerfile where the nodes can pull it, and a ReadWriteMany claim
# named fl-energy with the readings in data/.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: fl-energy
spec:
  entrypoint: fl-energy run experiments/pv-strategies.yaml --data /shared/data --out /shared/run --address auto
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: 2.55.1
    # KubeRay makes the token, and gives it to the pods, the submitter and itself.
    authOptions: {mode: token}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template: &pod
        spec:
          securityContext: {fsGroup: 1000}
          containers:
            - name: ray
              image: fl-energy:0.1.0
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
