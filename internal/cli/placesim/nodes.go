package placesim

import (
	"fmt"
	"math/big"
	"strings"

	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/paceline-io/paceline/pkg/placement"
)

// ParseNodes reads lists such as "a=1,b=2.5" and "a=1Ti@east,b=500Gi@west". Capacities keep their ratios, across the
// lists too. A node of capacity 0 is left out.
func ParseNodes(lists ...string) ([][]placement.Node, error) {
	parsed := make([][]placement.Node, len(lists))
	for i, list := range lists {
		for item := range strings.SplitSeq(list, ",") {
			if strings.TrimSpace(item) == "" {
				continue
			}
			name, rest, _ := strings.Cut(item, "=")
			amount, zone, _ := strings.Cut(rest, "@")
			quantity, err := resource.ParseQuantity(strings.TrimSpace(amount))
			thousandths, _ := big.NewFloat(quantity.AsApproximateFloat64()*1000 + 0.5).Int(nil)
			if err != nil || quantity.Sign() < 0 || thousandths == nil || !thousandths.IsUint64() || thousandths.Sign() != quantity.Sign() {
				return nil, fmt.Errorf("%q is not NAME=CAPACITY or NAME=CAPACITY@ZONE, with a capacity from 0.001 to 16Pi", item)
			}
			if !quantity.IsZero() {
				parsed[i] = append(parsed[i], placement.Node{Name: strings.TrimSpace(name), Capacity: thousandths.Uint64(), Zone: strings.TrimSpace(zone)})
			}
		}
	}
	return parsed, nil
}
