// Provides what the admission plugins need from an API server: a store for the policies, and the defaults of their
// fields.
package main

import (
	"context"
	"encoding/json"

	registration "k8s.io/api/admissionregistration/v1"
	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apiserver/pkg/admission"
	"k8s.io/apiserver/pkg/admission/initializer"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/client-go/discovery"
	dynamicfake "k8s.io/client-go/dynamic/fake"
	"k8s.io/client-go/informers"
	"k8s.io/client-go/kubernetes/fake"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/openapi"
	"k8s.io/client-go/openapi/openapitest"
)

var podKind = core.SchemeGroupVersion.WithKind("Pod")

// A pod that specifies no namespace is put in the first one.
var namespaces = []string{"sandbox", "other"}

type plugin interface {
	admission.InitializationValidator
	initializer.WantsAuthorizer
	initializer.WantsDrainedNotification
	initializer.WantsDynamicClient
	initializer.WantsExternalKubeClientSet
	initializer.WantsExternalKubeInformerFactory
	initializer.WantsRESTMapper
	SetEnabled(bool)
}

// The fake client serves no schemas, and without them the mutating plugin treats Pod as an unknown kind.
type clientWithSchemas struct{ *fake.Clientset }
type discoveryWithSchemas struct{ discovery.DiscoveryInterface }

func (c clientWithSchemas) Discovery() discovery.DiscoveryInterface {
	return discoveryWithSchemas{c.Clientset.Discovery()}
}

func (discoveryWithSchemas) OpenAPIV3() openapi.Client {
	return openapitest.NewEmbeddedFileClient()
}

func applyDefaults(match *registration.MatchResources) {
	equivalent := registration.Equivalent
	match.MatchPolicy = &equivalent
	if match.NamespaceSelector == nil {
		match.NamespaceSelector = &metav1.LabelSelector{}
	}
	if match.ObjectSelector == nil {
		match.ObjectSelector = &metav1.LabelSelector{}
	}
}

func decode(text json.RawMessage) runtime.Object {
	strict := serializer.NewCodecFactory(scheme.Scheme, serializer.EnableStrict).UniversalDeserializer()
	object := must(runtime.Decode(strict, text))
	switch policy := object.(type) {
	case *registration.ValidatingAdmissionPolicy:
		applyDefaults(policy.Spec.MatchConstraints)
	case *registration.MutatingAdmissionPolicy:
		applyDefaults(policy.Spec.MatchConstraints)
	}
	return object
}

func start(objects []json.RawMessage, plugins ...plugin) {
	client := clientWithSchemas{fake.NewSimpleClientset()}
	for _, text := range objects {
		check(client.Tracker().Add(decode(text)))
	}
	for _, name := range namespaces {
		check(client.Tracker().Add(&core.Namespace{ObjectMeta: metav1.ObjectMeta{Name: name}}))
	}
	mapper := meta.NewDefaultRESTMapper(nil)
	mapper.Add(podKind, meta.RESTScopeNamespace)
	denyAll := authorizer.AuthorizerFunc(func(context.Context, authorizer.Attributes) (authorizer.Decision, string, error) {
		return authorizer.DecisionDeny, "", nil
	})
	factory, never := informers.NewSharedInformerFactory(client, 0), make(chan struct{})
	for _, p := range plugins {
		p.SetEnabled(true)
		p.SetExternalKubeClientSet(client)
		p.SetExternalKubeInformerFactory(factory)
		p.SetRESTMapper(mapper)
		p.SetDynamicClient(dynamicfake.NewSimpleDynamicClient(scheme.Scheme))
		p.SetDrainedNotification(never)
		p.SetAuthorizer(denyAll)
		check(p.ValidateInitialization())
	}
	factory.Start(never)
}
