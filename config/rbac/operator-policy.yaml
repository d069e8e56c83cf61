# The operator deletes the pods whose mounts have ended with their mounter. A role cannot say which pods; a policy can.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: paceline-operator
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [DELETE]
        resources: [pods]
  matchConditions:
    - name: operator
      expression: request.userInfo.?username.orValue('').matches('^system:serviceaccount:[^:]+:paceline-operator$')
  validations:
    # A pod does not say which driver serves its claims.
    - expression: >-
        oldObject.spec.?nodeName.orValue('') != '' &&
        oldObject.spec.?volumes.orValue([]).exists(v,
          has(v.csi) && v.csi.driver == 'csi.paceline.io' || has(v.persistentVolumeClaim) || has(v.ephemeral))
      message: the operator may delete only a pod that is on a node and has a Paceline volume or a claim
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: paceline-operator
spec:
  policyName: paceline-operator
  validationActions: [Deny]
