// Runs pods through Kubernetes' own admission plugins, the mutating one first, as an API server does. Opens no socket.
//
// Reads {"objects": [policies and bindings], "requests": [{"object", "oldObject", "subresource"}]}.
// Prints, for each request, {"object": the pod as it would be stored} or {"refusal": the message}.
package main

import (
	"context"
	"encoding/json"
	"os"
	"time"

	core "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/admission/plugin/policy/mutating"
	"k8s.io/apiserver/pkg/admission/plugin/policy/validating"
	"k8s.io/apiserver/pkg/authentication/user"
	"k8s.io/client-go/kubernetes/scheme"
)

type request struct {
	Object, OldObject *core.Pod
	Subresource       string
}

type verdict struct {
	Object  *core.Pod `json:"object,omitempty"`
	Refusal string    `json:"refusal,omitempty"`
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func attributes(r request) admission.Attributes {
	operation, old, options := admission.Create, runtime.Object(nil), runtime.Object(&metav1.CreateOptions{})
	if r.OldObject != nil {
		operation, old, options = admission.Update, r.OldObject, &metav1.UpdateOptions{}
	}
	if r.Object.Namespace == "" {
		r.Object.Namespace = namespaces[0]
	}
	return admission.NewAttributesRecord(r.Object, old, podKind, r.Object.Namespace, r.Object.Name,
		core.SchemeGroupVersion.WithResource("pods"), r.Subresource, operation, options, false, &user.DefaultInfo{Name: "test"})
}

func admit(mutator *mutating.Plugin, validator *validating.Plugin, r request) verdict {
	ctx, pod, objects := context.Background(), attributes(r), admission.NewObjectInterfacesFromScheme(scheme.Scheme)
	err := mutator.Admit(ctx, pod, objects)
	// The plugin reads the schemas in the background, and is unavailable until it has them.
	for tries := 0; apierrors.IsServiceUnavailable(err) && tries < 100; tries++ {
		time.Sleep(100 * time.Millisecond)
		err = mutator.Admit(ctx, pod, objects)
	}
	if err == nil {
		err = validator.Validate(ctx, pod, objects)
	}
	if err != nil {
		return verdict{Refusal: err.Error()}
	}
	r.Object.SetGroupVersionKind(podKind)
	return verdict{Object: r.Object}
}

func main() {
	var task struct {
		Objects  []json.RawMessage
		Requests []request
	}
	check(json.NewDecoder(os.Stdin).Decode(&task))
	mutator, validator := must(mutating.NewPlugin(nil)), must(validating.NewPlugin(nil))
	start(task.Objects, mutator, validator)
	verdicts := []verdict{}
	for _, r := range task.Requests {
		verdicts = append(verdicts, admit(mutator, validator, r))
	}
	check(json.NewEncoder(os.Stdout).Encode(verdicts))
}
