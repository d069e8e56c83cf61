# The operator makes VirtualMachines and claims for whoever writes a MultiDeployment, so that user must be allowed to
# make them. Scaling through the subresource is a right of its own, as it is for a Deployment.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: paceline-vm-authors
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [paceline.io]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [multideployments]
  matchConditions:
    - name: new-spec-of-vms
      expression: has(object.spec.virtualMachineTemplate) && (oldObject == null || object.spec != oldObject.spec)
  validations:
    - expression: >-
        authorizer.group('kubevirt.io').resource('virtualmachines').namespace(request.namespace).check('create').allowed()
      message: a MultiDeployment of VMs needs the right to create virtualmachines.kubevirt.io in its namespace
      reason: Forbidden
    - expression: >-
        authorizer.group('').resource('persistentvolumeclaims').namespace(request.namespace).check('create').allowed()
      message: a MultiDeployment of VMs needs the right to create persistentvolumeclaims in its namespace
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: paceline-vm-authors
spec:
  policyName: paceline-vm-authors
  validationActions: [Deny]
---
# The operator's role covers every VirtualMachine. This keeps it to those of MultiDeployments.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: paceline-operator-vms
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [kubevirt.io]
        apiVersions: ["*"]
        operations: [CREATE, DELETE]
        resources: [virtualmachines]
  matchConditions:
    - name: operator
      expression: request.userInfo.?username.orValue('').matches('^system:serviceaccount:[^:]+:paceline-operator$')
  validations:
    - expression: >-
        (object == null ? oldObject : object).metadata.?ownerReferences.orValue([]).exists(o,
          o.kind == 'MultiDeployment' && o.apiVersion.startsWith('paceline.io/'))
      message: the operator may create and delete only the VirtualMachines of a MultiDeployment
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: paceline-operator-vms
spec:
  policyName: paceline-operator-vms
  validationActions: [Deny]
