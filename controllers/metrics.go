package controllers

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/paceline-io/paceline/api/v1alpha1"
)

const scrapeTimeout = 5 * time.Second

type gauge struct {
	name, help string
	value      float64
}

// objectStoreGauges has a series for each repository with a bucket. docs/metrics.md lists them.
func objectStoreGauges(status v1alpha1.ObjectStoreStatus) []gauge {
	var contents v1alpha1.ObjectStoreContents
	var failing, waited float64
	if status.Contents != nil {
		contents = *status.Contents
	}
	if status.Error != "" {
		failing = 1
	}
	if status.PendingSince != nil {
		waited = time.Since(status.PendingSince.Time).Seconds()
	}
	return []gauge{
		{"images", "Complete images in the bucket.", float64(contents.Images)},
		{"objects", "Their objects.", float64(contents.Objects)},
		{"bytes", "Bytes of those objects.", float64(contents.Size.Value())},
		{"pending_images", "Images that are not known to be in the bucket.", float64(status.PendingImages)},
		{"pending_seconds", "The longest that one of them has waited.", waited},
		{"failing", "1 if the bucket fails on some node, or its settings or Secret are unusable.", failing},
	}
}

func (g gauge) desc() *prometheus.Desc {
	return prometheus.NewDesc("paceline_repository_object_store_"+g.name, g.help, []string{"repository"}, nil)
}

// repositoryCollector turns the repositories' status into metrics.
type repositoryCollector struct{ reader client.Reader }

func (repositoryCollector) Describe(descs chan<- *prometheus.Desc) {
	for _, g := range objectStoreGauges(v1alpha1.ObjectStoreStatus{}) {
		descs <- g.desc()
	}
}

func (c repositoryCollector) Collect(series chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), scrapeTimeout)
	defer cancel()
	var repositories v1alpha1.ImageRepositoryList
	if err := c.reader.List(ctx, &repositories); err != nil {
		ctrl.Log.Error(err, "Could not list the repositories for their metrics")
	}
	for i := range repositories.Items {
		if r := &repositories.Items[i]; r.Status.ObjectStore != nil {
			for _, g := range objectStoreGauges(*r.Status.ObjectStore) {
				series <- prometheus.MustNewConstMetric(g.desc(), prometheus.GaugeValue, g.value, r.Name)
			}
		}
	}
}

// publishMetrics runs only in the leader, so that each series exists once.
func (o *operator) publishMetrics(ctx context.Context) error {
	if o.MetricsAddress == "" || o.MetricsAddress == "0" {
		return nil
	}
	collector := repositoryCollector{o.client}
	if err := metrics.Registry.Register(collector); err != nil {
		return err
	}
	<-ctx.Done()
	metrics.Registry.Unregister(collector)
	return nil
}
